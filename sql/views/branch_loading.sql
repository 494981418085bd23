SELECT
    month,
    branch_id,
    max(loading_percent) AS max_loading_percent,
    arg_min(interval_start, (-loading_percent, interval_start)) AS max_loading_at,
    avg(loading_percent) AS mean_loading_percent,
    count(*) FILTER (loading_percent > 100) AS overloaded_intervals
FROM grid.branch_intervals
GROUP BY month, branch_id
