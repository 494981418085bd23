SELECT
    month,
    account_id,
    coalesce(sum(amount) FILTER (component IN ('energy', 'unaccounted_energy')), 0) AS energy,
    coalesce(sum(amount) FILTER (starts_with(component, 'loss_')), 0) AS losses,
    coalesce(sum(amount) FILTER (starts_with(component, 'network_')), 0) AS network,
    coalesce(sum(amount), 0) AS total,
    coalesce(sum(issued), 0) AS issued
FROM (
    SELECT month, account_id, component, amount FROM billing.charges
    UNION ALL BY NAME
    SELECT month, account_id, amount AS issued FROM billing.ledger
)
GROUP BY month, account_id
