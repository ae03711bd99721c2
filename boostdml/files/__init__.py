"""Tables read from files as people save them.

Bytes become rows of cells (``encoding``, ``delimited``, ``workbook``, ``layout``), the table is
found among the rows (``header``, ``body``, ``totals``), and its cells become columns (``columns``,
``numbers``, ``codes``, ``times``, ``categories``) as their ``roles`` ask, or days (``dates``,
``date_columns``). ``unpacking`` bounds what a compressed file may grow to. Whatever is skipped or
merged on the way raises a warning, and what cannot be settled raises a ``DataError``.
"""
