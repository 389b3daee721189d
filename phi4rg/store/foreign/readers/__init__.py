"""One module for each format in which other codes store fields.

A reader is a function `open_...(path, key, open_files)`, and is listed in `foreign.READERS`. It
recognizes its format by the file's content, and returns None for any other. Otherwise it returns
the fields as a `RawArray`, without loading them, and enters whatever must stay open into
`open_files`. `key` is the user's name for the fields, which a format with only one array ignores.

A reader need not catch what its library raises on a damaged file, because `reporting_damage` turns
that into a message. `numpy_files.py` is a short example to start from.

Folders and raw values have no format to recognize, so their readers are tried after those listed.
"""
