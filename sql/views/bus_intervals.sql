-- `stored` is the rows of the table's files, which go without the nodal prices.
SELECT
    stored.*,
    price_per_mwh * (1 + loss_factor_p) AS price_p,
    price_per_mwh * loss_factor_q AS price_q
FROM stored
LEFT JOIN metering.prices USING (month, interval_start)
