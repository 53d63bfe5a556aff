"""The process: how a case is declared and checked, and the plant that follows its equations."""
