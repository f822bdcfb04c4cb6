// Everything arrives as JSON strings, which Typst sets as they are and never reads as markup.
#let data = json(bytes(sys.inputs.content))
#let tones = (plain: none, good: rgb("#DDF0DD"), warn: rgb("#FCEFC7"), bad: rgb("#F8D7D4"))
#let muted = luma(80)
#let inked(item) = if item.colour == none { item.text } else {
  text(fill: rgb(item.colour), weight: "bold", item.text)
}
// A text that is all one right-to-left isolate starts its lines at the right.
#let from-right(words) = words.starts-with("\u{2067}") and words.position("\u{2069}") == words.len() - "\u{2069}".len()
#let sided(words) = if from-right(words) { block(align(right, words)) } else { words }
#let references(names) = names.map(name => box[#ref(label(name)), #ref(label(name), form: "page")]).join("; ")

#set document(title: data.plain_title, date: none)
#set page(
  paper: "a4",
  margin: (x: 15mm, top: 13mm, bottom: 16mm),
  numbering: "1",
  supplement: [p.],
  footer: context text(7pt, muted)[
    ctrldesign · spec #data.digest #h(1fr) #counter(page).display("1 / 1", both: true)
  ],
)
#let others = data.fonts.map(each => (name: each.name, covers: regex(each.covers)))
#set text(font: (..others, "DejaVu Sans"), size: 8.5pt, ligatures: false)
#show raw: set text(font: (..others, "DejaVu Sans Mono", "DejaVu Sans"))
#set par(spacing: 0.9em)
#set heading(numbering: "1.1")
#show heading.where(level: 1): set text(11pt)
#show heading.where(level: 2): set text(9.5pt)
#show heading: set block(above: 1.3em, below: 0.7em)
#set figure(gap: 0.5em)
#show figure: set align(left)
#show figure: set block(above: 1.2em, below: 1.2em)
#show figure.where(kind: table): set figure.caption(position: top)
#show figure.caption: it => block(sticky: it.kind == table, text(7pt, {
  strong[#it.supplement #context it.counter.display(it.numbering). ]
  it.body
}))

#let captioned(item, body, kind) = [#figure(
  body,
  kind: kind,
  caption: { strong(item.title + "."); [ ]; text(muted, item.caption) },
)#label(item.label)]

#let grid-of(item) = {
  let wide = item.header.len() > 9
  let many = item.header.len() > 7 and item.right.filter(each => each).len() > 5
  set text(if wide { 6pt } else if item.header.len() > 5 { 7pt } else { 7.5pt })
  set par(leading: 0.5em)
  table(
    // In a wide table the names keep their width, and the numbers' headings wrap.
    columns: item.right.map(numeric => if numeric and many { 1fr } else if many and item.header.at(0).text == "Case" { 2.6fr } else { auto }),
    align: item.right.map(numeric => horizon + if numeric { right } else { left }),
    inset: (x: if wide { 3pt } else { 4.5pt }, y: 2.8pt),
    stroke: (_, row) => (bottom: if row == 0 { 0.6pt } else { 0.3pt + luma(215) }),
    table.header(..item.header.map(cell => text(hyphenate: many and cell.colour == none, strong(inked(cell))))),
    ..item.rows.flatten().filter(cell => cell.span > 0).map(cell => table.cell(
      rowspan: cell.span,
      fill: tones.at(cell.tone),
      breakable: cell.text.len() > 2000 or cell.span > 20,
      { if cell.colour == none { sided(cell.text) } else { inked(cell) }; references(cell.see) },
    )),
  )
}

// A label's baseline runs through its anchor, about which it is turned.
#let placed(label, width) = {
  let words = text(
    size: label.size * width, weight: label.weight, fill: rgb(label.colour),
    top-edge: "baseline", bottom-edge: "baseline", label.text,
  )
  let length = measure(words).width
  let line = place(top + left, dx: -label.before * length, box(width: length + 1pt, words))
  place(top + left, dx: label.x * width, dy: label.y * width, rotate(label.angle * 1deg, origin: top + left, box(line)))
}

#let picture(item) = {
  let drawn = image(bytes(item.svg), format: "svg", width: 100%)
  if "labels" not in item { return drawn }
  layout(room => block(breakable: false, {
    drawn
    for label in item.labels { placed(label, room.width) }
  }))
}

#text(14pt, weight: "bold", data.title)

#for item in data.blocks {
  if item.kind == "heading" {
    heading(level: item.level, inked(item))
  } else if item.kind == "paragraph" {
    let body = if item.see == () { sided(item.text) } else [#item.text #references(item.see).]
    block(sticky: "sticky" in item, if item.small { text(7pt, muted, body) } else { body })
  } else if item.kind == "bullets" {
    list(..item.items.map(sided))
  } else if item.kind == "listing" {
    block(fill: luma(245), inset: 5pt, width: 100%, text(7.5pt, raw(item.text, block: true)))
  } else if item.kind == "banner" {
    block(fill: tones.at(item.tone), inset: 7pt, radius: 2pt, width: 100%, strong(item.text))
  } else if item.kind == "table" {
    show figure: set block(breakable: item.rows.len() > 8 or item.rows.flatten().map(cell => cell.text.len()).sum(default: 0) > 900)
    captioned(item, grid-of(item), table)
  } else if item.kind == "figure" {
    captioned(item, picture(item), image)
  } else {
    heading(numbering: none, outlined: false, bookmarked: true)[Contents]
    set text(7.5pt)
    outline(title: none, depth: 2)
  }
}
