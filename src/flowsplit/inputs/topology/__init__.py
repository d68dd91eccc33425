"""Networks and their demands: the model, readers and generators."""
