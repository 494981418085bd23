-- Every cell as text, in file order. The dialect is given, so that nothing is sniffed.
SELECT *
FROM read_csv(
    $path,
    columns = $columns,
    delim = $delimiter,
    quote = '"',
    escape = '"',
    header = false,
    auto_detect = false,
    null_padding = true,
    hive_partitioning = false,
    parallel = $parallel
)
