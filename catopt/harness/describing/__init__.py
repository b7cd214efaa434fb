"""Reads and checks a study: its data, its penalties and what each of its methods does."""
