"""The tree search. It knows no bound and no penalty: `exact.strategy` chooses those."""
