-- Until overlaps have been looked for, every reading counts.
CREATE TEMP VIEW usable AS SELECT * FROM fragments
