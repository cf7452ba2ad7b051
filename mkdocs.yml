site_name: vitalrates
theme:
  name: readthedocs
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src, kernels]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            # Beyond a result's own methods, those of a model are the engine's business.
            filters:
              - "!.*"
              - "^(to_|plot$|save$|predict$|draws$|covariance$|succeeded$|timings$|estimates$|contrast$|write_table$|read|design$|design_deaths$|forecast$|.*_design$|probabilities$|histories$|zero_class_tests$|likeliest_states$|random_effects$|[A-Z])"
nav:
  - index.md
  - choosing.md
  - coming-from.md
  - Worked analyses: [tutorial-nests.md, tutorial-recapture.md, tutorial-stages.md, tutorial-catch.md]
  - Families: [stages.md, temperature.md, telemetry.md, recapture.md, nests.md, lifetimes.md, fledglings.md, catch_curves.md, tagging.md]
  - For every model: [files.md, fitting.md, comparing.md, checks.md, publishing.md, bayes.md, limits.md]
  - Studies: [studies.md, own-studies.md, bias-paper.md, benchmarking.md, planning.md, hardware.md]
  - Evidence: [validation.md, differences.md, source-studies.md, performance.md]
  - For programmers: [own-model.md, jax.md, hierarchies.md, samplers.md, api.md, inversion.md, architecture.md]
