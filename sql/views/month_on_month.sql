-- An account that is new, or gone, counts as zero in the other month.
SELECT
    month,
    account_id,
    coalesce(sum(total), 0) AS total,
    coalesce(sum(previous_total), 0) AS previous_total,
    coalesce(sum(total), 0) - coalesce(sum(previous_total), 0) AS change
FROM (
    SELECT month, account_id, amount AS total FROM billing.charges
    UNION ALL BY NAME
    SELECT (month + INTERVAL 1 MONTH)::DATE AS month, account_id, amount AS previous_total
    FROM billing.charges
)
WHERE month IN (SELECT month FROM billing.reconciliation)
    AND (month - INTERVAL 1 MONTH)::DATE IN (SELECT month FROM billing.reconciliation)
GROUP BY month, account_id
