# check_interrupt is for compiled callers only.
