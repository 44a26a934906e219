"""Read an existing log into a trace, which is one stream's requests in order of time.

`tarry replay` accepts logs as people already have them, so the reader has to work out the format.
`trace.read_trace` is the entry point, and reads in five steps.

`source` turns bytes into lines, dealing with gzip, encodings and size limits. `detect` chooses a
format from the first lines, and one of `tables`, `json_rows`, `logs` and `captures` reads it into a
`Table` of named columns. The last two use `line_times` to find the time that starts a line.
`detect` then picks the columns for the time and for the location or message. `rows` turns each row
into a request, using the daemon's own router for messages. Finally `times` reads the whole time
column at once, with help from `stamp` for a single timestamp and from `wall_clock` for zones and
for missing dates or years.

A wrong guess would silently change the result. So the reader reports every guess as a note, and
where it is unsure, it refuses the file and names a flag that settles the question. A row that
cannot be read is an error unless the user passes --skip-bad-rows. `remarks` collects both.

`recording` goes the other way: it writes the files of `tarry record`.
"""
