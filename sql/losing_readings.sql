SELECT * REPLACE (value::DOUBLE AS value) FROM verdicts WHERE verdict IN ('superseded', 'conflict')
