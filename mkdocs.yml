site_name: pfdf
site_description: How likely, how often and for how long a power grid's limits are violated
strict: true
use_directory_urls: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [tools/site_hooks.py]
watch: [README.md, CONTRIBUTING.md, pfdf]

theme:
  name: material
  font: false # The site loads nothing from elsewhere.
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [site.css]

markdown_extensions:
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # GitHub's anchors
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search: { separator: '[\s\-_.,:()]+' }
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: { warnings: false } # Types stand in the signatures, and not again in the docstrings.
            docstring_section_style: list
            extensions: [tools/site_hooks.py]
            filters: ["!^_"]
            members_order: source
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            show_signature_annotations: true
            line_length: 90

nav:
  - Start:
      - Overview: index.md
      - install.md
      - Tutorial: tutorial.md
      - choosing.md
      - upgrading.md
  - Worked studies:
      - examples/distribution.md
      - examples/transmission.md
      - examples/connection.md
      - examples/paper.md
  - Describe your grid:
      - networks.md
      - series.md
      - study-file.md
      - operation.md
      - controls.md
      - cases.md
  - Get answers:
      - Results and reports: results.md
      - Events, N-1 and hosting capacity: planning.md
      - remedy.md
      - options.md
      - Distribution feeders: feeders.md
      - algebra.md
      - cascade.md
      - cluster.md
  - Check them:
      - simulation.md
      - rare-events.md
      - validation.md
      - benchmarks.md
      - papers.md
  - How it works:
      - limits.md
      - method.md
      - ac-flow.md
  - Reference:
      - command-line.md
      - api.md
      - reference.md
  - The project:
      - contributing.md
      - architecture.md
      - Data and credits: data.md
      - Licence: licence.md
