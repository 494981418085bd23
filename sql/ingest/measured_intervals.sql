-- A slot is complete when a net channel, or else every channel that the registry row has
-- delivered in the month, covers each of its minutes. An incomplete value is null.
WITH
    registered AS NOT MATERIALIZED (
        SELECT user_index, c.* REPLACE (slot::INTEGER AS slot)
        FROM channel_sums AS c
        JOIN users AS u ON c.meter_id = u.meter_id
        WHERE c.slot >= u.first AND c.slot < u.stop
    ),
    expected AS MATERIALIZED (
        SELECT
            user_index,
            greatest(count(DISTINCT channel) FILTER (active_minutes > 0), 1) AS active_channels,
            greatest(count(DISTINCT channel) FILTER (reactive_minutes > 0), 1) AS reactive_channels
        FROM registered
        WHERE channel <> 'net'
        GROUP BY user_index
    )
SELECT
    user_index,
    slot,
    CASE
        WHEN sum(active_minutes / if(channel = 'net', 1, active_channels)) > $step - 1e-6
        THEN sum(nano_kwh) / 1e9
    END AS kwh,
    CASE
        WHEN sum(reactive_minutes / if(channel = 'net', 1, reactive_channels)) > $step - 1e-6
        THEN sum(nano_kvarh) / 1e9
    END AS kvarh,
    max(method) AS method,
    max(file_rank) AS file_rank
FROM registered JOIN expected USING (user_index)
GROUP BY user_index, slot
UNION ALL
-- A meter with a net channel alone has one row for each slot already.
SELECT
    user_index,
    slot,
    CASE WHEN active_minutes = $step THEN nano_kwh / 1e9 END,
    CASE WHEN reactive_minutes = $step THEN nano_kvarh / 1e9 END,
    method,
    file_rank
FROM registered ANTI JOIN expected USING (user_index)
