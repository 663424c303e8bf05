# These loops are for compiled callers only.
