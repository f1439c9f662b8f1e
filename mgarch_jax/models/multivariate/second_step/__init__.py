"""How CCC and DCC fit their correlations, once the margins are settled."""
