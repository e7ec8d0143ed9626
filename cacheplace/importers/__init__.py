"""Importers, which make an instance or its demand from the tables and logs that operators have."""
