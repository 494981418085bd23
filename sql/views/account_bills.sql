SELECT
    month,
    account_id,
    coalesce(sum(amount) FILTER (bill_group = 'energy'), 0) AS energy,
    coalesce(sum(amount) FILTER (bill_group = 'losses'), 0) AS losses,
    coalesce(sum(amount) FILTER (bill_group = 'network'), 0) AS network,
    coalesce(sum(amount), 0) AS total,
    coalesce(sum(issued), 0) AS issued
FROM (
    SELECT month, account_id, bill_group, amount
    FROM billing.charges LEFT JOIN billing.components USING (component)
    UNION ALL BY NAME
    SELECT month, account_id, amount AS issued FROM billing.ledger
)
GROUP BY month, account_id
