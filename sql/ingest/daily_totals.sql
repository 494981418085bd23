-- What each channel of a meter holds on each day, by file, for the checks of the month.
-- Days count from the period's start. Powers are in kW, without their sign.
-- Slots with kvarh alone have no power and no file.
SELECT
    meter_id,
    channel,
    (slot * getvariable('step') // 1440)::INTEGER AS day,
    file_rank,
    sum(active_minutes) / 60 AS hours,
    sum(greatest(nano_kwh, 0)) / 1e9 AS withdrawn_kwh,
    sum(greatest(-nano_kwh, 0)) / 1e9 AS injected_kwh,
    sum(abs(nano_kvarh)) / 1e9 AS kvarh,
    sum(kw * kw * active_minutes) / 60 AS squares,
    min(kw) AS lowest_kw,
    max(kw) AS peak_kw,
    approx_count_distinct(kw) AS distinct_values,
    min(slot) AS first_slot,
    arg_min(kw, slot) AS first_kw,
    arg_max(kw, slot) AS last_kw
FROM (SELECT *, abs(nano_kwh) / 1e9 * 60 / active_minutes AS kw FROM channel_sums)
GROUP BY ALL
