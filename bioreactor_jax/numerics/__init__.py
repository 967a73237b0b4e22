"""Random streams, summaries, derivatives and other arithmetic that knows nothing of reactors."""
