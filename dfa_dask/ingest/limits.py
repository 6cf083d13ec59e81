"""The sizes that the reader works in, and those past which it refuses a file."""

MIB = 2**20

PIECE_BYTES = 64 * MIB  # of text in one task
PIECE_ROWS = 2_000_000
BLOCK_BYTES = 16 * MIB  # of text parsed at once
HEAD_BYTES = MIB // 4  # of text searched for the header
ENCODING_BYTES = 256 * MIB  # of all files together, searched for text that tells their encodings
HEAD_ROWS = 200
PEEKED_ROWS = 4096  # in a first chunk that must come fast
SAMPLE_ROWS, SAMPLE_PLACES = 32_768, 8  # to guess columns and the layout from
INSPECTED_ROWS, INSPECTED_PLACES = 250_000, 32
TOTALLED_PIECES, TOTALLED_ROWS = 4, 8_000_000  # up to which `inspect` adds up all of a log's money
SCATTERED_ORDERS = 2_000_000  # that can be looked up by their id
QUERY_BYTES = 1024 * MIB  # of memory for DuckDB, which spills the rest to disk

LINE_BYTES = MIB
EXPANSION_RATIO = 200  # real logs expand 3 to 30 times
EXPANSION_FREE_BYTES = 512 * MIB  # below this, any ratio is accepted
IN_MEMORY_BYTES = 2048 * MIB  # a workbook, or Parquet inside an archive, cannot be streamed
SHEET_CELLS = 60_000_000
