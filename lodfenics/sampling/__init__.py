"""From a random field to the average of its samples, over ranks and over interrupted runs."""
