"""Converted blocks under `torch.compile`, each as one operator. Importing this imports Dynamo."""
