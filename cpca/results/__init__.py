"""What users hold: models, results, parts, components. They label, and delegate the rest."""
