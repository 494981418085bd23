-- The readings that were superseded, or are in conflict.
SELECT * REPLACE (round(value, 9) AS value) FROM verdicts WHERE verdict IN ('superseded', 'conflict')
