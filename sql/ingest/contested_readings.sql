-- Active and reactive values are revised separately.
CREATE TEMP TABLE candidates AS
UNPIVOT (
    SELECT * RENAME (kwh AS "kWh") FROM fragments SEMI JOIN contested USING (meter_id, slot)
)
ON "kWh", kvarh INTO NAME unit VALUE value
