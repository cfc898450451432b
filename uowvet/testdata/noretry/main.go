package main

import (
	"context"

	"github.com/pguow/pguow/uow"
	"noretry.test/api"
)

func main() {
	var config uow.Config
	config.Retry.MaxAttempts = 1
	db, _ := uow.Open(context.Background(), "", config)
	api.Handle(db, nil, nil)
}
