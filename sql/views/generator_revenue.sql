SELECT
    month,
    account_id,
    meter_id,
    -coalesce(sum(amount) FILTER (pot = 'energy'), 0) AS energy,
    -coalesce(sum(amount) FILTER (bill_group = 'losses'), 0) AS losses,
    -coalesce(sum(amount) FILTER (bill_group = 'network'), 0) AS network,
    -sum(amount) AS total
FROM billing.charges
LEFT JOIN billing.components USING (component)
SEMI JOIN (SELECT * FROM metering.meters WHERE kind IN ('generator', 'storage'))
    USING (month, account_id, meter_id)
GROUP BY month, account_id, meter_id
