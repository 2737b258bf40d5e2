"""From one realisation's condensed cells to its entries in the Haar basis."""
