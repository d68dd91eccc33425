"""Martin, Menth and Hemmkepler: accuracy and dynamics of hash-based balancing."""
