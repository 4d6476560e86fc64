title: Queues Whose Rates Depend on Their State
author: the qlib contributors
copyright: "2026"
only_build_toc_files: true
exclude_patterns: [.venv, notebooks, qlib, tests]
bibtex_bibfiles: [book/references.bib]

execute:
  execute_notebooks: inline  # {eval} needs the page's kernel
  eval_regex: "(?s).+"
  show_tb: true
  stderr_output: warn  # a warning in a cell fails the build
  timeout: 900

parse:
  myst_enable_extensions: [amsmath, colon_fence, deflist, dollarmath]

latex:
  latex_engine: xelatex
  use_jupyterbook_latex: false
  latex_documents:
    targetname: book.tex

sphinx:
  config:
    extensions:  # the whole list, to leave out Thebe, which the book does not use and which logs script errors
      - jupyter_book
      - myst_nb
      - sphinx.ext.autodoc
      - sphinx.ext.napoleon
      - sphinx_book_theme
      - sphinx_comments
      - sphinx_copybutton
      - sphinx_design
      - sphinx_exercise
      - sphinx_external_toc
      - sphinx_proof
      - sphinx_togglebutton
      - sphinxcontrib.bibtex
      - qlib.course.site
    project: Queues Whose Rates Depend on Their State
    language: en
    nb_merge_streams: true
    nb_code_prompt_show: Show the code
    nb_code_prompt_hide: Hide the code
    include_patterns: ["book/**"]
    bibtex_reference_style: author_year
    bibtex_default_style: plain
    exercise_style: solution_follow_exercise
    numfig_format: {figure: "Figure %s"}
    mathjax_path: mathjax/tex-chtml.js
    mathjax3_config:
      options: {enableMenu: false}  # its entries load files that the site does not hold
    html_static_path: [book/_static]
    html_css_files: [book.css]
    html_js_files: [[explorer.js, {defer: defer}]]
    html_context: {default_mode: auto}
    html_show_copyright: false
    html_show_search_summary: false  # a browser refuses to fetch the excerpts from file://
    html_domain_indices: false
    html_theme_options:
      home_page_in_toc: true
      navbar_persistent: []
      search_bar_text: Search the book
      use_fullscreen_button: false
    autodoc_member_order: bysource
    autodoc_typehints: none
    napoleon_google_docstring: false
    napoleon_use_param: false
    napoleon_use_rtype: false
    napoleon_use_ivar: true
    default_role: literal
    latex_domain_indices: false
    latex_use_xindy: false
    latex_table_style: [booktabs]
    latex_elements:
      papersize: a4paper
      pointsize: 11pt
      figure_align: H
      extraclassoptions: oneside,openany
      fncychap: ""
      releasename: " "
      sphinxsetup: >-
        TitleColor={RGB}{0,74,118}, InnerLinkColor={RGB}{0,98,155}, verbatimwithframe=false,
        VerbatimColor={RGB}{245,246,248}, noteBorderColor={RGB}{0,114,178}, noteBgColor={RGB}{240,247,251},
        warningBorderColor={RGB}{184,110,0}, warningBgColor={RGB}{252,246,238}
      fvset: \fvset{fontsize=\footnotesize}
      preamble: |
        % Theorems and exercises are notes to Sphinx: drop the icon, which suits none of them.
        \sphinxsetup{div.note_title-icon={}}
        \newenvironment{sphinxclassqlib-box}{\small}{}
        \AtBeginEnvironment{sphinxadmonition}{\Needspace{7\baselineskip}}
        \AtBeginEnvironment{sphinxclassqlib-box}{\Needspace{7\baselineskip}}
        % The default typewriter face is too pale to read. The build supplies this one.
        \setmonofont{DejaVuSansMono}[Path=./, Extension=.ttf, Scale=0.84, BoldFont=*-Bold,
          ItalicFont=*-Oblique, BoldItalicFont=*-BoldOblique]
        \renewcommand{\sphinxstyleindexentry}[1]{#1}
        % Narrow columns are better ragged, and rows of several lines need air between them.
        \newcolumntype{T}{L}
        \newcolumntype{\X}[2]{>{\raggedright\arraybackslash}p{\dimexpr(\linewidth-\arrayrulewidth)*#1/#2-2\tabcolsep\relax}}
        \renewcommand{\arraystretch}{1.2}
        % The references have a chapter already.
        \renewenvironment{sphinxthebibliography}[1]{\begin{description}}{\end{description}}
      tableofcontents: \renewcommand{\contentsname}{Contents}\sphinxtableofcontents
    toc_object_entries_show_parents: hide
    # Types in docstrings are descriptions, and the build reaches no other project's index.
    nitpick_ignore_regex: [["py:(class|exc|obj)", ".*"]]
