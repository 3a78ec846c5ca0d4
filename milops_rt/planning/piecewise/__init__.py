"""The formulation of Janus, Ulanicki and Diao (2023): every pipe and pump in linear pieces."""
