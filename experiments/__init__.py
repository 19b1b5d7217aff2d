"""The study of Townsend & Keaveny, question by question."""
