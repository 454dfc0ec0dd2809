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
  features: [navigation.footer, content.code.copy, search.highlight]
extra_css: [site.css]

markdown_extensions:
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # GitHub's anchors
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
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
      - start.md
      - Tutorial: tutorial.md
      - choosing.md
  - How do I describe my grid?:
      - networks.md
      - series.md
      - study-file.md
      - operation.md
      - controls.md
  - What goes wrong, and what helps?:
      - results.md
      - Events, N-1 and hosting capacity: planning.md
      - Distribution feeders: feeders.md
      - remedy.md
      - storage.md
      - weather.md
      - options.md
      - cascade.md
      - algebra.md
  - Worked studies:
      - examples/transmission.md
      - examples/connection.md
      - examples/options.md
      - examples/distribution.md
      - examples/paper.md
  - Can I trust it?:
      - simulation.md
      - rare-events.md
      - validation.md
      - agreement.md
      - papers.md
  - How long does it take?:
      - benchmarks.md
      - cluster.md
  - How does it work?:
      - limits.md
      - method.md
      - ac-flow.md
  - Reference:
      - keys.md
      - command-line.md
      - api.md
      - formats.md
      - cases.md
      - upgrading.md
  - The project:
      - contributing.md
      - architecture.md
      - Data and credits: data.md
      - Licence: licence.md
