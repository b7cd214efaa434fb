"""Does a study's runs in child processes, and scores them."""
