"""What a person sees: the terminal, the report, the live page and metrics."""
