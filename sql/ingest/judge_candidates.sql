-- Among overlapping values the later update time wins, and any beats none; then the later file.
-- What still overlaps is in one file: a harmless repeat, or a conflict in which neither is used.
-- Each step looks at the whole set, so the order of arrival cannot matter.
CREATE TEMP TABLE verdicts AS
WITH
    numbered AS MATERIALIZED (SELECT *, row_number() OVER () AS id FROM candidates),
    pairs AS MATERIALIZED (
        SELECT
            a.id,
            b.id AS rival,
            {file_rank: b.file_rank, source_row: b.source_row, value: b.value} AS against,
            b.updated_at > coalesce(a.updated_at, '-infinity') AS newer,
            b.file_rank > a.file_rank AS later_file,
            (b.source_row, b.id) < (a.source_row, a.id) AS earlier_row,
            a.channel = b.channel AND a.mask = b.mask AND abs(a.value - b.value) < 5e-10 AS same
        FROM numbered AS a
        JOIN numbered AS b USING (meter_id, unit, slot)
        WHERE a.id <> b.id
            AND a.mask & b.mask <> 0
            AND (a.channel = b.channel OR 'net' IN (a.channel, b.channel))
    ),
    outdated AS MATERIALIZED (
        SELECT id, max(against) AS against, bool_and(same) AS same
        FROM pairs WHERE newer GROUP BY id
    ),
    current_pairs AS MATERIALIZED (
        SELECT * FROM pairs
        WHERE id NOT IN (SELECT id FROM outdated) AND rival NOT IN (SELECT id FROM outdated)
    ),
    replaced AS MATERIALIZED (
        SELECT id, max(against) AS against, arg_max(same, against) AS same
        FROM current_pairs WHERE later_file GROUP BY id
    ),
    losers AS (
        SELECT id, against, CASE WHEN same THEN 'repeat' ELSE 'superseded' END AS verdict
        FROM (SELECT * FROM outdated UNION ALL SELECT * FROM replaced)
        UNION ALL
        SELECT
            id,
            min(against) FILTER (NOT same),
            CASE WHEN NOT bool_and(same) THEN 'conflict' WHEN bool_or(earlier_row) THEN 'repeat' END
        FROM current_pairs
        WHERE id NOT IN (SELECT id FROM replaced) AND rival NOT IN (SELECT id FROM replaced)
        GROUP BY id
    )
SELECT
    numbered.* EXCLUDE (id),
    coalesce(verdict, 'wins') AS verdict,
    against.file_rank AS rival_rank,
    against.source_row AS rival_row,
    round(against.value, 9) AS rival_value
FROM numbered LEFT JOIN losers USING (id)
