"""Ask a question and answer it: scenarios, runs, reports, replays and sweeps."""
