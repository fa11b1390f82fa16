package terminal

import (
	"os"

	"golang.org/x/sys/windows"
)

// obeysEscapes turns escape sequences on, which a console has off at first.
func obeysEscapes(file *os.File) bool {
	var mode uint32
	console := windows.Handle(file.Fd())
	return windows.GetConsoleMode(console, &mode) == nil &&
		windows.SetConsoleMode(console, mode|windows.ENABLE_VIRTUAL_TERMINAL_PROCESSING) == nil
}
