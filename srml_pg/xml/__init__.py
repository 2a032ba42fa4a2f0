"""Private: decoding, parsing and splicing XML, safely."""
