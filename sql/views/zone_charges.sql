SELECT
    month,
    zone,
    count(DISTINCT meter_id) AS meters,
    coalesce(sum(amount) FILTER (bill_group = 'energy'), 0) AS energy,
    coalesce(sum(amount) FILTER (bill_group = 'losses'), 0) AS losses,
    coalesce(sum(amount) FILTER (bill_group = 'network'), 0) AS network,
    sum(amount) AS total
FROM billing.charges
LEFT JOIN billing.components USING (component)
-- A true-up bills accounts that have left, so the zone is the last one up to the month.
ASOF LEFT JOIN (
    SELECT month, account_id, meter_id, arg_max_null(zone, valid_from) AS zone
    FROM metering.meters
    GROUP BY ALL
) USING (account_id, meter_id, month)
GROUP BY month, zone
