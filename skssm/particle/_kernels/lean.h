/* These kernels are compiled twice, and half their code is glue to Python. So the build is spared
 * what copies code and gains no speed here. */

/* Parts of -O3. Before GCC 12, such a pragma would also discard the command line's flags. */
#if defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 12
#pragma GCC optimize("no-inline-functions", "no-ipa-cp-clone") /* `inline` still counts */
#pragma GCC optimize("no-peel-loops", "no-split-loops", "no-split-paths", "no-unswitch-loops")
#pragma GCC optimize("no-version-loops-for-strides", "no-tree-partial-pre", "no-gcse-after-reload")
#if defined(__x86_64__) /* whose processors reorder instructions themselves */
#pragma GCC optimize("no-schedule-insns2")
#endif
#endif
