// Everything arrives as JSON strings, which Typst sets as they are and never reads as markup.
#let data = json(bytes(sys.inputs.content))
#let tones = (plain: none, good: rgb("#DDF0DD"), warn: rgb("#FCEFC7"), bad: rgb("#F8D7D4"))
#let muted = luma(90)
#let inked(item) = if item.colour == none { item.text } else {
  text(fill: rgb(item.colour), weight: "bold", item.text)
}

#set document(title: data.title, date: none)
#set page(
  paper: "a4",
  margin: (x: 15mm, top: 15mm, bottom: 17mm),
  footer: context text(7pt, muted)[
    ctrldesign · spec #data.digest #h(1fr) #counter(page).display("1 / 1", both: true)
  ],
)
#set text(font: "DejaVu Sans", size: 8.5pt, ligatures: false)
#set par(spacing: 0.9em)
#show heading.where(level: 1): set text(11.5pt)
#show heading.where(level: 2): set text(9.5pt)
#show heading: set block(above: 1.4em, below: 0.7em)

#let grid-of(item) = block(breakable: item.rows.len() > 18, {
  set text(if item.header.len() > 9 { 6pt } else if item.header.len() > 6 { 7pt } else { 7.5pt })
  if item.title != "" { block(sticky: true, below: 0.5em, text(7.5pt, muted, item.title)) }
  table(
    // In a wide table the names keep their width, and the numbers' headings wrap.
    columns: item.right.map(numeric => if numeric and item.header.len() > 9 { 1fr } else { auto }),
    align: item.right.map(numeric => horizon + if numeric { right } else { left }),
    inset: (x: if item.header.len() > 9 { 3pt } else { 5pt }, y: 3.2pt),
    stroke: (_, row) => (bottom: if row == 0 { 0.6pt } else { 0.3pt + luma(215) }),
    table.header(..item.header.map(cell => strong(inked(cell)))),
    ..item.rows.flatten().map(cell => table.cell(fill: tones.at(cell.tone), inked(cell))),
  )
})

#text(15pt, weight: "bold", data.title)

#for item in data.blocks {
  if item.kind == "heading" {
    heading(level: item.level, inked(item))
  } else if item.kind == "paragraph" {
    par(if item.small { text(7pt, muted, item.text) } else { item.text })
  } else if item.kind == "bullets" {
    list(..item.items)
  } else if item.kind == "banner" {
    block(fill: tones.at(item.tone), inset: 8pt, radius: 2pt, width: 100%, strong(item.text))
  } else if item.kind == "table" {
    grid-of(item)
  } else if item.kind == "figure" {
    block(breakable: false, {
      image(bytes(item.svg), format: "svg", width: 100%)
      if item.caption != "" { block(above: 0.3em, text(7pt, muted, item.caption)) }
    })
  } else {
    context if here().page() == 1 { pagebreak(weak: true) }
  }
}
