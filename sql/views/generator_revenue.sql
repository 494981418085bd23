SELECT
    month,
    account_id,
    meter_id,
    -coalesce(sum(amount) FILTER (component = 'energy'), 0) AS energy,
    -coalesce(sum(amount) FILTER (starts_with(component, 'loss_')), 0) AS losses,
    -coalesce(sum(amount) FILTER (starts_with(component, 'network_')), 0) AS network,
    -sum(amount) AS total
FROM billing.charges
SEMI JOIN (SELECT * FROM metering.meters WHERE kind IN ('generator', 'storage'))
    USING (month, account_id, meter_id)
GROUP BY month, account_id, meter_id
