"""Follow a refusal's advice as a person would, and write small tables."""

import tomllib


def hourly(header, row, hours=4):
    """A table with a row for each of the first hours of 15 January 2024.

    `row` may name {start}, {end}, {hour} and {varying}, a whole number that goes up and down.
    """
    rows = (
        row.format(
            start=f"2024-01-15 {hour:02d}:00",
            end=f"2024-01-15 {hour + 1:02d}:00",
            hour=hour,
            varying=10 + hour % 3,
        )
        for hour in range(hours)
    )
    return "\n".join([header, *rows]) + "\n"


def taking(message, *lines):
    """The keys of a refusal's entry for site.toml, with the # taken off these lines."""
    entry = message[message.index("[[sources]]") :]
    for line in lines:
        assert f"# {line}" in entry, f"{line} is not offered in:\n{message}"
        entry = entry.replace(f"# {line}", line)
    (keys,) = tomllib.loads(entry)["sources"]
    del keys["pattern"]
    return keys


def outcome(message, line):
    """What a refusal says that one of its lines would give."""
    (offered,) = (text for text in message.split("\n") if text.strip().startswith(f"# {line}"))
    return offered.partition("  # ")[2].rpartition("# ")[2]
