// Package picture writes lines, areas and text on white, as SVG or as PNG.
package picture

import (
	"bytes"
	"fmt"
	"html"
	"image"
	"image/color"
	"image/draw"
	"image/png"
	"math"

	"golang.org/x/image/font"
	"golang.org/x/image/font/gofont/goregular"
	"golang.org/x/image/font/opentype"
	"golang.org/x/image/math/fixed"
	"golang.org/x/image/vector"
)

// density is a PNG's pixels to one unit, for sharp text on any screen.
const density = 2

// A Point is measured from the top left corner.
type Point struct{ X, Y float64 }

// Add returns the point that is so far to the right and down.
func (p Point) Add(x, y float64) Point { return Point{p.X + x, p.Y + y} }

// An Anchor is the part of a text that is at its point.
type Anchor int

// The anchors.
const (
	Left Anchor = iota
	Centre
	Right
)

// A Picture is painted in the order in which it is drawn.
type Picture struct {
	Title         string
	Width, Height int
	marks         []mark
}

// A mark is a text if it has one, or else a line if it has a size, or else an area.
type mark struct {
	points []Point
	colour color.RGBA
	size   float64
	text   string
	anchor Anchor
}

// Line joins the points.
func (p *Picture) Line(colour color.RGBA, width float64, points ...Point) {
	p.marks = append(p.marks, mark{points: points, colour: colour, size: width})
}

// Fill paints the area within the points.
func (p *Picture) Fill(colour color.RGBA, points ...Point) {
	p.marks = append(p.marks, mark{points: points, colour: colour})
}

// Text writes on a baseline through the point.
func (p *Picture) Text(at Point, anchor Anchor, size float64, colour color.RGBA, text string) {
	p.marks = append(p.marks, mark{[]Point{at}, colour, size, text, anchor})
}

// SVG returns the picture as an SVG file.
func (p *Picture) SVG() []byte {
	b := fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" role="img">`+
		"\n<title>%s</title>\n"+`<rect width="%[1]d" height="%[2]d" fill="#fff"/>`+"\n", p.Width, p.Height, html.EscapeString(p.Title))
	for _, m := range p.marks {
		colour := fmt.Sprintf("#%02x%02x%02x", m.colour.R, m.colour.G, m.colour.B)
		var points []byte
		for _, point := range m.points {
			points = fmt.Appendf(points, "%.1f,%.1f ", point.X, point.Y)
		}
		switch points = bytes.TrimSpace(points); {
		case m.text != "":
			b = fmt.Appendf(b, `<text x="%.1f" y="%.1f" font-size="%.1f" text-anchor="%s" fill="%s">%s</text>`+"\n",
				m.points[0].X, m.points[0].Y, m.size, [...]string{"start", "middle", "end"}[m.anchor], colour, html.EscapeString(m.text))
		case m.size > 0:
			b = fmt.Appendf(b, `<polyline fill="none" stroke="%s" stroke-width="%v" points="%s"/>`+"\n", colour, m.size, points)
		default:
			b = fmt.Appendf(b, `<polygon fill="%s" points="%s"/>`+"\n", colour, points)
		}
	}
	return append(b, "</svg>\n"...)
}

// PNG returns the picture as a PNG file.
func (p *Picture) PNG() ([]byte, error) {
	typeface, err := opentype.Parse(goregular.TTF)
	if err != nil {
		return nil, err
	}
	canvas := image.NewRGBA(image.Rect(0, 0, density*p.Width, density*p.Height))
	draw.Draw(canvas, canvas.Rect, image.White, image.Point{}, draw.Src)
	for _, m := range p.marks {
		if m.text == "" {
			m.paint(canvas)
			continue
		}
		face, err := opentype.NewFace(typeface, &opentype.FaceOptions{Size: m.size, DPI: 72 * density})
		if err != nil {
			return nil, err
		}
		pen := font.Drawer{Dst: canvas, Src: image.NewUniform(m.colour), Face: face, Dot: fixed.P(int(density*m.points[0].X), int(density*m.points[0].Y))}
		pen.Dot.X -= pen.MeasureString(m.text) * fixed.Int26_6(m.anchor) / 2
		pen.DrawString(m.text)
	}
	var file bytes.Buffer
	err = png.Encode(&file, canvas)
	return file.Bytes(), err
}

func (m *mark) paint(canvas *image.RGBA) {
	var box image.Rectangle
	for _, p := range m.points {
		x, y := int(density*p.X), int(density*p.Y)
		box = box.Union(image.Rect(x, y, x, y).Inset(-2 - int(density*m.size)))
	}
	box = box.Intersect(canvas.Rect)
	shape := vector.NewRasterizer(box.Dx(), box.Dy())
	outline := func(points ...Point) {
		for i, p := range points {
			if x, y := float32(density*p.X)-float32(box.Min.X), float32(density*p.Y)-float32(box.Min.Y); i == 0 {
				shape.MoveTo(x, y)
			} else {
				shape.LineTo(x, y)
			}
		}
		shape.ClosePath()
	}
	if m.size == 0 {
		outline(m.points...)
	}
	for i := 1; m.size > 0 && i < len(m.points); i++ {
		from, to := m.points[i-1], m.points[i]
		if length := math.Hypot(to.X-from.X, to.Y-from.Y); length > 0 {
			x, y := (from.Y-to.Y)/length*m.size/2, (to.X-from.X)/length*m.size/2
			outline(from.Add(x, y), to.Add(x, y), to.Add(-x, -y), from.Add(-x, -y))
		}
	}
	shape.Draw(canvas, box, image.NewUniform(m.colour), image.Point{})
}
