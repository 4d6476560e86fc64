format: jb-book
root: book/preface
parts:
  - caption: Before you start
    numbered: 2
    chapters:
      - file: book/primer
  - caption: I. Rates that follow the queue length
    numbered: 2
    chapters:
      - file: book/kim
      - file: book/pakes
  - caption: II. Rates that follow the workload
    numbered: 2
    chapters:
      - file: book/lee
      - file: book/bekker
      - file: book/bekker-general
  - caption: III. Rates that follow an environment
    numbered: 2
    chapters:
      - file: book/dimitrov
  - caption: IV. Beyond the papers
    numbered: 2
    chapters:
      - file: book/design
      - file: book/data
  - caption: For looking up
    chapters:
      - file: book/notation
      - file: book/glossary
      - file: book/results
      - file: book/errata
      - file: book/bibliography
  - caption: The software
    chapters:
      - file: book/reference
      - file: book/methods
      - file: book/benchmarks
      - file: book/guide
