"""Files, as fast as possible. One process reads them; other cores or machines may do the estimating."""
