"""The two tests that a `Monitor` can run, and operating the usual one."""
