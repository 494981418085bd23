-- What the stored charge lines collect, against what each pot requires. A line belongs to a pot
-- by its component's name alone, and a pot without lines, or lines without a pot, still show.
WITH
    collected AS (
        SELECT
            CASE
                WHEN starts_with(component, 'loss_') THEN 'losses'
                WHEN regexp_full_match(component, 'network_(active|reactive|use|residual|refund)')
                    OR starts_with(component, 'network_long_term_')
                    THEN 'network'
                WHEN starts_with(component, 'network_')
                    THEN regexp_replace(component[9:], '_(active|reactive|use|residual|refund)$', '')
                ELSE component
            END AS pot,
            sum(amount) AS amount
        FROM read_parquet($lines, hive_partitioning = false)
        GROUP BY pot
    ),
    owed AS (
        SELECT pot, sum(cost_cents) * 0.01 AS cost, sum(adjustment_cents) * 0.01 AS adjustment
        FROM pots
        GROUP BY pot
    )
SELECT
    pot,
    coalesce(owed.cost, 0)::DECIMAL(18, 2) AS cost,
    coalesce(owed.adjustment, 0)::DECIMAL(18, 2) AS adjustment,
    coalesce(owed.cost + owed.adjustment, 0)::DECIMAL(18, 2) AS required,
    coalesce(collected.amount, 0)::DECIMAL(18, 2) AS collected,
    (coalesce(collected.amount, 0) - coalesce(owed.cost + owed.adjustment, 0))::DECIMAL(18, 2)
        AS difference
FROM owed FULL JOIN collected USING (pot)
ORDER BY pot
