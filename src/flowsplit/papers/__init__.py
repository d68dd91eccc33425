"""The five published studies, run again."""
