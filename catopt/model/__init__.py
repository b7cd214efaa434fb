"""Problems, families, penalties and solutions: the only definition of each objective."""
