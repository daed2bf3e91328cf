"""The stated limits of the language. docs/mcl.md lists them."""

FILE_SIZE = 30_000_000  # bytes, enough for the longest source once it is compiled
SOURCE_LENGTH = 200_000  # characters
NESTING = 50  # blocks in blocks, and brackets in brackets
EXPRESSION_DEPTH = 150  # operations in operations, which may nest without brackets: 2^2^2
VARIABLES = 1000  # in one routine
ROUTINES = 1000  # subprograms and statement functions in one file
CALL_DEPTH = 1000
DIMENSIONS = 7
ELEMENTS = 10_000_000  # in all the arrays that exist at one time
STRING_LENGTH = 10_000
