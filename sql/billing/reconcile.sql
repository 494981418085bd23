-- What the stored charge lines collect, against what each pot requires. A line belongs to the pot
-- that its component declares, whichever pot it was shared from. A pot without lines still shows,
-- and a line with an undeclared component shows under a name that no pot has.
WITH
    collected AS (
        SELECT coalesce(components.pot, 'undeclared ' || component) AS pot, sum(amount) AS amount
        FROM read_parquet($lines, hive_partitioning = false)
        LEFT JOIN components USING (component)
        GROUP BY ALL
    ),
    owed AS (
        SELECT pot, sum(cost_cents) * $cent AS cost, sum(adjustment_cents) * $cent AS adjustment
        FROM pots
        GROUP BY pot
    )
SELECT
    pot,
    coalesce(owed.cost, 0) AS cost,
    coalesce(owed.adjustment, 0) AS adjustment,
    coalesce(owed.cost + owed.adjustment, 0) AS required,
    coalesce(collected.amount, 0) AS collected,
    coalesce(collected.amount, 0) - coalesce(owed.cost + owed.adjustment, 0) AS difference
FROM owed FULL JOIN collected USING (pot)
ORDER BY pot
