-- The readings that count: those that nothing overlaps, and the winners among the rest.
CREATE OR REPLACE TEMP VIEW usable AS
SELECT * FROM fragments ANTI JOIN contested USING (meter_id, slot)
UNION ALL BY NAME
SELECT
    * EXCLUDE (unit, value, verdict, rival_rank, rival_row, rival_value),
    CASE WHEN unit = 'kWh' THEN value END AS kwh,
    CASE WHEN unit = 'kvarh' THEN value END AS kvarh
FROM verdicts
WHERE verdict = 'wins'
