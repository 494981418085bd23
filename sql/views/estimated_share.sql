SELECT
    month,
    account_id,
    sum(abs(kwh)) AS throughput_kwh,
    coalesce(sum(abs(kwh)) FILTER (quality = 'estimated'), 0) AS estimated_kwh,
    100 * estimated_kwh / nullif(throughput_kwh, 0) AS estimated_percent
FROM metering.intervals
GROUP BY month, account_id
