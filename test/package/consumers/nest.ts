import 'reflect-metadata';
import { Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { InjectModel, MongooseModule, Prop, Schema, SchemaFactory } from '@nestjs/mongoose';
import { type TreeModel, treePlugin } from 'mongoose-rational-tree';

@Schema()
class Category {
  @Prop()
  name!: string;
}

@Injectable()
class Catalogue {
  constructor(@InjectModel(Category.name) readonly categories: TreeModel<Category>) {}
}

const schema = SchemaFactory.createForClass(Category).plugin(treePlugin);

@Module({
  imports: [
    MongooseModule.forRoot(process.env.MONGODB_URI as string),
    MongooseModule.forFeature([{ name: Category.name, schema }]),
  ],
  providers: [Catalogue],
})
class Application {}

const application = await NestFactory.createApplicationContext(Application, { logger: false });
const poetry = await application.get(Catalogue).categories.findOrCreateByPath(['Books', 'Poetry']);
console.log((await poetry.getParent())?.name); // → Books
await application.close();
