"""The ways in which a portfolio divides evaluations among its arms."""
